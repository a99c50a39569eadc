"""From AnnData and user options to checked arrays. Nothing here changes the AnnData."""
