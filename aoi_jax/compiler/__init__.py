"""Compile a JAX function of one simulation into machine code that runs many of them side by side.

A CPU's vector register holds several numbers, called *lanes*, and one instruction works on them
all. Each simulation gets one lane, or one thread of a GPU, and a whole loop over time becomes one
loop of machine code. This is the method of the ISPC compiler (Pharr and Mark, 2012). A value is
*uniform* if all lanes share it, and *varying* otherwise. Only varying values are vectors.

The input is a *jaxpr*, JAX's list of a function's operations. The output is *IR*, the portable
assembly language of the LLVM library, which turns it into machine code, or into PTX for a GPU.

The function has the form `function(shared, state, *arguments) -> state`. All lanes read `shared`
and `arguments`, and each lane has a `state` of its own. It passes through these modules:

| Module | Job |
|---|---|
| `program` | Traces the function, and lays its arrays out in memory. Start here |
| `translation`, `control_flow`, `decompositions` | From JAX's jaxpr to a simpler `graph` |
| `analysis` | Removes unused work, and finds which values vary and who reads each |
| `generation`, `storage` | From the graph to LLVM IR: its loops, and which arrays they store |
| `indexing`, `elementwise`, `elementary` | What one entry of each operation's result is |
| `ir`, `arrays` | Numbers and arrays, as LLVM holds them |
| `llvm`, `cpu`, `gpu` | From the IR to machine code or PTX, and how to run that |
| `threefry` | The random number generator |
| `quick` | Uses one lane in XLA's place for small solves, which then start sooner |

The compiler never guesses. For an operation, a parameter or a type that it does not know, it raises
`graph.Unsupported`, and the caller runs the function on XLA.
"""
