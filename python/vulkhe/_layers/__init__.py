"""What the importers of networks share. Each function takes plain or traced arrays."""
