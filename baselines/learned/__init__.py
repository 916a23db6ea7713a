"""The policies that `evtx-gym train` trains, and the folders that hold them."""
