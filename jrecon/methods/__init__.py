"""Ways to turn a target and a key into samples, and the driver that runs them."""
