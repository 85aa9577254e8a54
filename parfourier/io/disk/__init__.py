"""Files as bytes and text: reading them within limits, and writing them safely, alone or from many nodes."""
