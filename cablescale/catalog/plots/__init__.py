"""The figures of a catalog: what each shows, and how it is drawn."""
