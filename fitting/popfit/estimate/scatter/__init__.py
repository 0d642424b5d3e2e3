"""Finding where the scatter comes from, for `variation = "auto"`."""
