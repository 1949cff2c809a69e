"""The policies: they compose the components, explore, refresh and save."""
