/* SPDX-License-Identifier: GPL-2.0 */
/* What the `bindings` crate declares: the kernel's own list, then the module's. */

#include <bindings/bindings_helper.h>

#include "../sys/bindings.h"
