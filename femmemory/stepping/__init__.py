"""Time integration: the weighted scheme, SDIRK and Krylov projection, on one shared operator."""
