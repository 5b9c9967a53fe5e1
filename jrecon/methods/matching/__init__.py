"""Steer a sample to a formation factor or a permeability, while its descriptors stay matched."""
