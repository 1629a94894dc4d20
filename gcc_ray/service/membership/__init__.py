"""The service's other cells: finding them, dividing the workers, and handing requests over."""
