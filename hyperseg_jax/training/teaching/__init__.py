"""Makes labels for unlabelled pictures, with a large frozen encoder and a small fitted head."""
