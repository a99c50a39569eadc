"""The t-SNE engine. It takes arrays and a projection, and knows nothing of batches.

Kernels hold the map as *planes*: an array of shape (planes, cells, 2), with x and y in the first
plane and z in a second. Axes that a map does not use stay zero.
"""
