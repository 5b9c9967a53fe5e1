"""What every other part builds on: errors, images, units, memory and packed bits."""
