"""Water columns: local biology in layers, with diffusion, sinking and light."""
