"""All that knows JAX's internals: jaxprs, caches, compiler options and meshes."""
