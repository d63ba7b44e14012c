"""Taking data in: its forms, its labels and one survey of it. Nothing here knows a model."""
