"""What made an event: wavefront fits, routes and vessels."""
