"""The regularised solve: models, the system, the choice of λ and its sweep."""
