"""From files in any usual layout to each region's counts. Only `series.load` looks inside."""
