"""One box model at several sites, each with its own data, and with shared and per-site parameters."""
