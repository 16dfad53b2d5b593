"""What a recording's columns are: their roles, units and timestamps."""
