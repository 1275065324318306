"""Several systems as one. Schemes and controllers see these, also where there is one species."""
