"""Read boundary files, and select the property that joins their shapes to the rows.

Reading a boundary file must open no other resource. GDAL follows the paths and URLs that some
formats reference, so it receives only validated bytes, in memory.
"""
