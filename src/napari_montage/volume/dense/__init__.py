"""The dense stage: a smooth field for each section, solved jointly along z."""
