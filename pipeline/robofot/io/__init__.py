"""Reading recordings, writing exports, and robofot's own files."""
