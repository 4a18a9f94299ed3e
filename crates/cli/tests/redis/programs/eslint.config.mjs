import { createRequire } from "node:module";

export default [createRequire(import.meta.url)("@eslint/js").configs.recommended];
