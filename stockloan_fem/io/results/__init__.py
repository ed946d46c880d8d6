"""Result folders: prices, ParaView files and plots."""
