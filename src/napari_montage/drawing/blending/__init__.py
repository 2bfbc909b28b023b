"""Make one picture of tiles that overlap: level their brightness, and share out their pixels."""
