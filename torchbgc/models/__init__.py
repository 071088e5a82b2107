"""The built-in models: equations only."""
