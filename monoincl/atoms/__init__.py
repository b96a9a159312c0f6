"""What users write: randomness and operators."""
