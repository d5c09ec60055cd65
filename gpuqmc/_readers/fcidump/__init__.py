"""The FCIDUMP format of Knowles and Handy, in the forms that programs write."""
