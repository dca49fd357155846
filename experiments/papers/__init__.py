"""The five papers behind nestedjax, reproduced on its public interface."""
