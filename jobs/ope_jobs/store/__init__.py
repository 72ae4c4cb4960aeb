"""What is kept of each night, in which form, and for how long."""
