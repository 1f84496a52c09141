"""Reading permeability on a grid: tables and Eclipse decks."""
