"""Reading permeability on a grid: tables, rasters and Eclipse decks."""
