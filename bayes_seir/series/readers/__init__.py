"""Files and tables to `Counts`. Only `series.load` imports from here."""
