"""The statistics that are searched for peaks. `registry` lists them by the name under which they are stored."""
