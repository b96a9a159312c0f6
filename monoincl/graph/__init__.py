"""The immutable expression graph, its batched evaluation and its derivative."""
