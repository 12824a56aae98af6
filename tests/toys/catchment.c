/* The Catchment of bmi.py as a library with global state.

   By default it exports BMI's functions. With -DSTRUCT it fills the C specification's struct, with
   -DHANDLE it has typed copies and no pointers, and with -DBARE it has only the three it needs. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#if defined STRUCT || defined HANDLE
#define ALONE void *self
#define SELF void *self,
#else
#define ALONE void
#define SELF
#endif
#ifdef STRUCT
#define API static int
#else
#define API int
#endif

/* The stores move at every step, as those of a model that swaps its time levels do. */
static double levels[2][2] = {{5, 3}}, *storage = levels[0];
static double discharge, k = 0.3, rain = 1, rate, lag[3];
static int age;

static double *find(const char *name) {
    if (!strcmp(name, "storage")) return storage;
    if (!strcmp(name, "discharge")) return &discharge;
    return !strcmp(name, "k") ? &k : !strcmp(name, "rain") ? &rain : NULL;
}
static int bytes(const char *name) { return find(name) == storage ? 16 : 8; }

API initialize(SELF const char *config) {
    FILE *file = fopen(config, "r");
    return !file || fscanf(file, "rate = %lf", &rate) != 1 || fclose(file);
}

/* Member 1 fails once, in the way that the file `fault` names. */
static int fails(void) {
    char folder[4096], fault[9] = "";
    FILE *file = fopen("fault", "r");
    if (!file || fscanf(file, "%8s", fault) != 1 || fclose(file)) return 0;
    if (!getcwd(folder, sizeof folder) || !strstr(folder, "member-001")) return 0;
    if (!access("../cracked", F_OK) || fclose(fopen("../cracked", "w"))) return 0;
    fprintf(stderr, "the store is cracked\n");
    if (!strcmp(fault, "crash")) abort();
    if (!strcmp(fault, "stop")) exit(0);
    while (!strcmp(fault, "hang")) pause();
    return 1;
}

API update(ALONE) {
    if (age == 5 && fails()) return 1;
    storage = memcpy(levels[(age + 1) % 2], storage, sizeof *levels);
    double first = storage[0] * rate;
    discharge = storage[1] * k;
    storage[0] += rain - first;
    storage[1] += lag[age % 3] - discharge;
    lag[age++ % 3] = first;
    if (age % 2 == 0) rain = 1 + sin(age);
    return 0;
}

#ifndef HANDLE
API get_value_ptr(SELF const char *name, void **address) { return !(*address = find(name)); }
#else
API get_value_double(SELF const char *name, double *into) {
    return !find(name) || !memcpy(into, find(name), bytes(name));
}
API set_value_double(SELF const char *name, double *from) {
    return !find(name) || !memcpy(find(name), from, bytes(name));
}
int register_bmi(void **handle) { return !(*handle = storage); }
#endif

#ifndef BARE
API get_var_type(SELF const char *name, char *type) { return !strcpy(type, "double precision"); }
API get_var_nbytes(SELF const char *name, int *n) { return *n = bytes(name), !find(name); }
API get_var_units(SELF const char *name, char *units) { return !strcpy(units, "mm"); }
API get_current_time(SELF double *time) { return *time = age, 0; }
API get_time_units(SELF char *units) { return !strcpy(units, "days since 2020-01-01"); }
#endif

#ifdef STRUCT
/* As many do, it sets only its inputs. */
API set_value(SELF const char *name, double *from) {
    return find(name) == storage || !find(name) || !memcpy(find(name), from, 8);
}
void *register_bmi(void **bmi) {
    bmi[1] = initialize, bmi[2] = update, bmi[11] = get_var_type, bmi[12] = get_var_units;
    bmi[14] = get_var_nbytes, bmi[16] = get_current_time, bmi[19] = get_time_units;
    bmi[22] = get_value_ptr, bmi[24] = set_value;
    return bmi;
}
#endif
