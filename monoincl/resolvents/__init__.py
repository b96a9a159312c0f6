"""One set or function a file, and the calculus that combines them."""
