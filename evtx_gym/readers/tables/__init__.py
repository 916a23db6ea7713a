"""From rows of text to named columns, and from those to numbers, units, times and time zones.

`opening` makes a `Table` with the help of `layout`. `cells` and `words` tell what one cell or name
says. `quantities`, `time_columns`, `timestamps` and `zones` read whole columns.
"""
