"""What lies under the events of a tile: quiet levels, weather and fading."""
