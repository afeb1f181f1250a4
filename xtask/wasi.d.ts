// The component's world provides these modules, so they have no files.
declare module "wasi:*";
