"""Pictures. Everything here works on plain arrays, and imports matplotlib on first use."""
