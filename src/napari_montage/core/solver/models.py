"""The size of a model's system."""

from napari_montage.core.models import MODEL_BY_NAME


def block_of(model: str) -> tuple[int, bool]:
    """Give the unknowns a tile in the model's largest system, and whether its matrix is complex."""
    return MODEL_BY_NAME[model].unknowns, MODEL_BY_NAME[model].is_conformal
