"""Street grids, from the JSON files of pandapower.

`tables` parses the file, `elements` turns its rows into branches and loads, `tree` finds what each
source feeds, and `grid` merges that into nodes. `notes` says what was assumed on the way.
"""
