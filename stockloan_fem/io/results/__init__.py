"""Result folders: figures, ParaView files and plots."""
