"""Steer a sample to its transport or its stiffness, while its descriptors stay matched."""
