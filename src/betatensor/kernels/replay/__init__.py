"""Recording the array operations of a pure function once, and replaying them in machine code.

1. `recorder` runs the function on symbols, and `operations` and `products` put each on the `tape`.
2. `program` gives the tape's buffers their places, and makes a table of its instructions.
3. `player` gives a program memory, and runs it by the machine code of `loops`.
4. `cycles` runs one again and again, on the state that it returns.
"""
