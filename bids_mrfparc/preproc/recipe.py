"""The number of the way in which raw scans are preprocessed.

It is part of each product's fingerprint. Raise it with any change that alters the products, so that
those made before are made again.
"""

RECIPE = 7
