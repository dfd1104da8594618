"""Trees as other libraries keep them."""
