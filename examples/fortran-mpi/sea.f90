! Nonlinear shallow water on a doubly periodic f-plane: forward-backward steps on a C grid.
! Each rank holds one tile of a two-dimensional decomposition, with a halo of one cell.
! The module keeps nothing between calls, and never starts or ends MPI.
module sea
  use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_int
  use mpi_f08
  implicit none
  private
  public :: sea_has_mpi, sea_open, sea_advance, sea_close

  integer, parameter :: dp = c_double
  ! Reduced gravity in m/s2, the layer's depth in m, f in 1/s and viscosity in m2/s.
  real(dp), parameter :: gravity = 0.02_dp, depth = 500, coriolis = 1e-4_dp, viscosity = 500

contains

  ! False if the caller has started another MPI library than the one that this is linked to.
  logical(c_bool) function sea_has_mpi() bind(c)
    logical :: started
    call MPI_Initialized(started)
    sea_has_mpi = started
  end function

  ! Share out cells(1) by cells(2) among the ranks of `comm`. This rank's tile has `extent` cells
  ! from `first`, counted from 0. The result is a handle for the other calls.
  integer(c_int) function sea_open(comm, cells, first, extent) bind(c)
    integer(c_int), value :: comm
    integer(c_int), intent(in) :: cells(2)
    integer(c_int), intent(out) :: first(2), extent(2)
    type(MPI_Comm) :: tiles
    integer :: ranks, rank, dims(2), place(2)

    call MPI_Comm_size(MPI_Comm(comm), ranks)
    dims = 0
    call MPI_Dims_create(ranks, 2, dims)
    call MPI_Cart_create(MPI_Comm(comm), 2, dims, [.true., .true.], .false., tiles)
    call MPI_Comm_rank(tiles, rank)
    call MPI_Cart_coords(tiles, rank, 2, place)
    first = cells * place / dims
    extent = cells * (place + 1) / dims - first
    sea_open = tiles%MPI_VAL
  end function

  subroutine sea_close(handle) bind(c)
    integer(c_int), value :: handle
    type(MPI_Comm) :: tiles
    tiles = MPI_Comm(handle)
    call MPI_Comm_free(tiles)
  end subroutine

  ! Take each member's h, u and v forward by `steps` of dt seconds, on cells of dx metres.
  ! u(i, j) lies on the east face of cell (i, j), and v(i, j) on its north face. Each field's update
  ! reads the newest values of the others, which keeps gravity and inertial waves from growing.
  subroutine sea_advance(handle, ni, nj, members, states, steps, dx, dt) bind(c)
    integer(c_int), value :: handle, ni, nj, members, steps
    real(dp), intent(inout) :: states(ni, nj, 3, members)
    real(dp), value :: dx, dt
    real(dp), allocatable :: s(:, :, :, :)
    integer :: step, field, m

    allocate (s(0:ni + 1, 0:nj + 1, 3, members), source=0.0_dp)
    s(1:ni, 1:nj, :, :) = states
    call exchange(MPI_Comm(handle), ni, nj, s)
    do step = 1, steps
      do field = 1, 3
        do m = 1, members
          s(1:ni, 1:nj, field, m) = s(1:ni, 1:nj, field, m) &
            + dt * tendency(field, ni, nj, s(:, :, 1, m), s(:, :, 2, m), s(:, :, 3, m), dx)
        end do
        call exchange(MPI_Comm(handle), ni, nj, s(:, :, field:field, :))
      end do
    end do
    states = s(1:ni, 1:nj, :, :)
  end subroutine

  ! Fill the halos of all members at once. Doing x before y also fills the corners.
  subroutine exchange(tiles, ni, nj, s)
    type(MPI_Comm), intent(in) :: tiles
    integer, intent(in) :: ni, nj
    real(dp), intent(inout) :: s(0:, 0:, :, :)

    s(0, :, :, :) = shifted(tiles, 0, +1, s(ni, :, :, :))
    s(ni + 1, :, :, :) = shifted(tiles, 0, -1, s(1, :, :, :))
    s(:, 0, :, :) = shifted(tiles, 1, +1, s(:, nj, :, :))
    s(:, nj + 1, :, :) = shifted(tiles, 1, -1, s(:, 1, :, :))
  end subroutine

  ! Send an edge to the next tile along `axis`, and return the one that comes from the other side.
  function shifted(tiles, axis, way, edge)
    type(MPI_Comm), intent(in) :: tiles
    integer, intent(in) :: axis, way
    real(dp), intent(in) :: edge(:, :, :)
    real(dp), dimension(size(edge, 1), size(edge, 2), size(edge, 3)) :: sent, received, shifted
    integer :: from, to

    sent = edge
    call MPI_Cart_shift(tiles, axis, way, from, to)
    call MPI_Sendrecv(sent, size(edge), MPI_DOUBLE_PRECISION, to, 0, &
                      received, size(edge), MPI_DOUBLE_PRECISION, from, 0, tiles, MPI_STATUS_IGNORE)
    shifted = received
  end function

  ! The rate of change of field 1, 2 or 3. That of h is in flux form, so the volume is conserved.
  function tendency(field, ni, nj, h, u, v, dx)
    integer, intent(in) :: field, ni, nj
    real(dp), intent(in) :: h(0:, 0:), u(0:, 0:), v(0:, 0:), dx
    real(dp) :: tendency(ni, nj), across
    integer :: i, j

    do j = 1, nj
      do i = 1, ni
        select case (field)
        case (1)
          tendency(i, j) = (u(i - 1, j) * face(h(i - 1, j)) - u(i, j) * face(h(i + 1, j)) &
                            + v(i, j - 1) * face(h(i, j - 1)) - v(i, j) * face(h(i, j + 1))) / dx
        case (2)
          across = (v(i, j) + v(i + 1, j) + v(i, j - 1) + v(i + 1, j - 1)) / 4
          tendency(i, j) = coriolis * across - gravity * (h(i + 1, j) - h(i, j)) / dx &
                           + transport(u, u(i, j), across)
        case (3)
          across = (u(i, j) + u(i - 1, j) + u(i, j + 1) + u(i - 1, j + 1)) / 4
          tendency(i, j) = -coriolis * across - gravity * (h(i, j + 1) - h(i, j)) / dx &
                           + transport(v, across, v(i, j))
        end select
      end do
    end do

  contains

    ! The layer's thickness between cell (i, j) and a neighbour.
    real(dp) function face(neighbour)
      real(dp), intent(in) :: neighbour
      face = depth + (h(i, j) + neighbour) / 2
    end function

    ! The advection of q by the flow (a, b), and its diffusion, at (i, j).
    real(dp) function transport(q, a, b)
      real(dp), intent(in) :: q(0:, 0:), a, b
      transport = viscosity / dx**2 &
                  * (q(i + 1, j) + q(i - 1, j) + q(i, j + 1) + q(i, j - 1) - 4 * q(i, j)) &
                  - (a * (q(i + 1, j) - q(i - 1, j)) + b * (q(i, j + 1) - q(i, j - 1))) / (2 * dx)
    end function
  end function
end module
