"""Each rule says which sources belong to which. `order` lists them."""
