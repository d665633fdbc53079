"""`IADMMn`: Hien and Papadimitriou's Algorithm 1."""
