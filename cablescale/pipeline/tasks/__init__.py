"""What the workers run. Start at `passes`; pass 3 is in `wavefronts`.

`jobs` holds what a worker is sent and sends back, and `results` how that is stored.
"""
