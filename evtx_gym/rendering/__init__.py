"""Pictures and text of an episode. matplotlib loads only when a picture is drawn."""
