"""The pieces of differential privacy and of the defences against lying nodes."""
