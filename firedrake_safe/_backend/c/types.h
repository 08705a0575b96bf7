/* The types that depend on the build of PETSc. CFunction defines them; the defaults let a file compile alone. */

#include <stdint.h>
#include <string.h>
#include <tgmath.h>

#ifndef petsc_int
#define petsc_int int32_t
#define scalar double
#endif
