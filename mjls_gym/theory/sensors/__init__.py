"""What `solve` returns for a hidden mode, a detector or measured outputs."""
