"""Group statistics over the subjects of a study."""
